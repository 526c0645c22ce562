"""The Gymnasium and PettingZoo faces: observation, info, score, traces, wrappers and rendering."""
