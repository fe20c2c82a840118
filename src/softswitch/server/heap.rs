//! Giving memory back to the system.
#![allow(unsafe_code)]

/// Parsing a program takes several times the memory that running it does, and glibc would keep it.
pub fn shrink() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only releases pages that hold no allocation.
    unsafe {
        libc::malloc_trim(0);
    }
}
