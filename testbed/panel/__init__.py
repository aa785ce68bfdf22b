"""The front panel: a page in the browser, over the same jobs as the command line."""
