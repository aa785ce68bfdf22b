"""Run folders: what was measured, kept so that it can be decoded again for years."""
