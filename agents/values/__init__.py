"""`value-lookahead`: a learned cost to come, averaged over the exact outcomes of `best-rule`'s candidates."""
