"""Adaptive and classical multilevel splitting."""
