"""The pages of API keys and of the sources that calls come from."""
