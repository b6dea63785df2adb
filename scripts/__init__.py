"""The `cat-gym` command, and the studies behind it."""
