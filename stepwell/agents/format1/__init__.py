"""Finish the runs that a worker of format 1 began. Their workflow drives the loop, with one activity for each turn."""
