"""Triggering policies: rules, schedulers, the shield and networks, and how they are loaded."""
