"""Maximum likelihood for autoregressions at fixed sites."""
