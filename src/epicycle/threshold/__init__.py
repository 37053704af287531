"""Linear questions: can the infection persist, what matters, and what stops it?"""
