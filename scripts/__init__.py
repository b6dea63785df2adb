"""The `cat-gym` command: one thin file a verb. Verbs import what they need when they run, so `--help` is quick."""
