"""What crosses a link: the hello, messages, frames, and the limits of each."""
