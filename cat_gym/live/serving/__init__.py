"""Live tests over HTTP. `app`, `guards` and `running` need the `serve` extra."""
