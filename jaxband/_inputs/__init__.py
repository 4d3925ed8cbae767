"""The one input layer: conversion, checks, and the way back to the caller's units."""
