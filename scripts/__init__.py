"""The `cat-gym` command, and the suites and studies behind it."""
