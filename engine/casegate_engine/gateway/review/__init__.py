"""The analysts' page: it gives the desk's open cases to people, and sends their verdicts."""
