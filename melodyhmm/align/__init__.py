"""The melody matchers. ``chain``, ``prefilter`` and ``drift`` each have a torch definition and its kernels."""
