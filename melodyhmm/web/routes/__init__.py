"""The routes of the JSON API, in a module for each topic. ``docs/api.md`` documents them."""
