"""Find files, and read several of them as one table."""
