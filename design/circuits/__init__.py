"""Circuits that give responses and their derivatives."""
