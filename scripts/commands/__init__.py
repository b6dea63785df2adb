"""One thin file a verb. Verbs import what they need when they run, so `--help` is quick."""
