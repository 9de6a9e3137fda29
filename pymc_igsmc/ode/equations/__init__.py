"""From the user's functions to scalar expressions, their switches and their machine code."""
