"""The status and the events in words, for every command and view that shows them."""
