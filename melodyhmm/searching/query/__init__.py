"""From whatever a user gives as a query to the melodies that are searched for."""
