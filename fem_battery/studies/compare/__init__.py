"""The resolved model against the homogenised one."""
