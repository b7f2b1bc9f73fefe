"""Token counts, response parsers and price arithmetic. Plain Python: nothing here imports Django."""
