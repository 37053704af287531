"""Nonlinear and chance questions: what happens, and how likely is it?"""
