"""Frozen code that only older stored formats need. No new fit runs any of it."""
