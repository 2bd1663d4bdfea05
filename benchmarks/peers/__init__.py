"""The worker's job, done on other stream deciders. They share its parser, scorer and desk."""
