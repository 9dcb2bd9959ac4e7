uint8 id
float32 dis
