/* The launcher never unwinds, and has no C library to run initializers. */
SECTIONS { /DISCARD/ : { *(.eh_frame .gcc_except_table* .init_array*) } } INSERT AFTER .text;
