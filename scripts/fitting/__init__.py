"""Hold the steps of the scripts that fit weights: trial searches and labellings, and the fits to them."""
