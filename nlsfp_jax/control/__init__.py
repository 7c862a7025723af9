"""Loops and maps that behave under every transform."""
