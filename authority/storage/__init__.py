"""The database: SQLite for one process, PostgreSQL for replicas."""
