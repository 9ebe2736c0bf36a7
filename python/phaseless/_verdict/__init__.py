"""The tests of an answer, and the words for it."""
