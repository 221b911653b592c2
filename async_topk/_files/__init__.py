"""Reads text and tables as people and their tools write them, for history, ids and configs alike."""
