"""The routes under /v1, for programs, and their OpenAPI document."""
