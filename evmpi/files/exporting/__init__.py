"""A schedule as tables, and as the charging profiles that chargers accept."""
