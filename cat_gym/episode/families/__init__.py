"""Tasks that draw a bank for each test."""
