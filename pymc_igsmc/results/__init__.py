"""Reading, checking, comparing and drawing what a run returned."""
