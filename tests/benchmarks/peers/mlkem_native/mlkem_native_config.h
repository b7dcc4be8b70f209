// ML-KEM-768 in portable C, with one hash at a time, which suits a core without vectors.
#define MLK_CONFIG_PARAMETER_SET 768
#define MLK_CONFIG_NAMESPACE_PREFIX mlkem
#define MLK_CONFIG_NO_RANDOMIZED_API
#define MLK_CONFIG_SERIAL_FIPS202_ONLY
#define MLK_CONFIG_FIPS202_CUSTOM_HEADER "fips202.h"
#define MLK_CONFIG_FIPS202X4_CUSTOM_HEADER "fips202.h"
#define MLK_CONFIG_INTERNAL_API_QUALIFIER static
