"""The usual methods of the field, each in a file that uses the public interface alone.

In their recursions, g is `agents.subgradient`, s is `step_size`, and k counts from 0. A setting
that is None gets its default from the data.
"""
