"""Helpers that hold no physics: arrays, options, files, threads, splines and compiled code."""
