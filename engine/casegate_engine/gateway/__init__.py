"""Answers HTTP calls and serves the analysts' page, as a client of one desk. Start at `server`."""
