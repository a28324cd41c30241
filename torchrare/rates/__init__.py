"""Mean transition times, and how estimates change with the temperature and the time step."""
