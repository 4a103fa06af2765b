"""This package turns whatever a user gives as a query into the melodies that are searched for."""
