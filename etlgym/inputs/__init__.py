"""Readers of users' files: tables, trajectory logs and network logs."""
