def plain_mistake(recorded, sinogram):
    return None
