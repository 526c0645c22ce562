"""Rules and their pairs, schedulers, the envelope trigger, the shield and networks."""
