"""The sampling methods. Each builds a `Process`, and hands its runs to a job."""
