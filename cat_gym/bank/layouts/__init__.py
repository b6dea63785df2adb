"""The tables of item parameters that calibration programs write, and our own."""
