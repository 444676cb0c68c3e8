"""Writing runs to folders of Parquet tables, and reading them back."""
