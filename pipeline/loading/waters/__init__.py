"""The water bodies that sources feed: a bay with its samples, and a gridded sea."""
