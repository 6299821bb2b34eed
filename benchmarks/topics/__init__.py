"""One module a topic. Each defines any of `quality`, `speed` and `memory`, which take the data folder."""
