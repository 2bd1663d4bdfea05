"""Applications on other stream engines. All but the counter use the worker's own decider."""
