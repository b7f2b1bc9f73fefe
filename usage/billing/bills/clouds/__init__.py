"""For each cloud: which lines of its bills are for LLMs, and which model such a line names."""
