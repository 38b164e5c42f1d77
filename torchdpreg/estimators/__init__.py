"""The nn.Modules that users fit, with their state, export and report."""
