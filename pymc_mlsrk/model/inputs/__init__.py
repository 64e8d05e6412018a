"""Reading users' tables and dates, and laying out the steps in time."""
