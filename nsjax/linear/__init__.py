"""The Newton system of the structured methods: dense, banded with a border, or sparse."""
