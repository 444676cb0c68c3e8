"""The sections that a result may have. Every subclass of `Section` in this package is one."""
